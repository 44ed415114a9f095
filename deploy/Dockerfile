# One image for the driver, the scheduler and the workers. From the repository's root:
#   docker build -f deploy/Dockerfile -t rbfpipe .
FROM python:3.12-slim

ENV NUMBA_CACHE_DIR=/var/cache/rbfpipe \
    OMP_NUM_THREADS=1 \
    MKL_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False

# rasterio's wheel links against the system's expat.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 1000 rbfpipe \
    && install -d -o rbfpipe "$NUMBA_CACHE_DIR" /data

WORKDIR /opt/rbfpipe
COPY pyproject.toml README.md ./
COPY rbfpipe rbfpipe
# Numba's cache depends on the sources' exact times, and an image keeps only whole seconds.
RUN find rbfpipe -name '*.py' -exec touch -d @1700000000 {} + \
    && pip install --no-cache-dir --editable ".[all]" \
    && python -m compileall -q rbfpipe

USER 1000
WORKDIR /data
RUN python -m rbfpipe.rbf.warm

CMD ["rbfpipe", "--help"]
