# A scheduler and two workers, and a driver that runs job.yaml from the folder named by RBFPIPE_DATA:
#
#   export RBFPIPE_DATA=/path/to/folder     # user 1000 must be able to write there
#   docker compose -f deploy/compose.yaml build
#   docker compose -f deploy/compose.yaml run --rm driver
#   docker compose -f deploy/compose.yaml down
#
# No port is published: whoever can reach a Dask scheduler can run code on its workers.
name: rbfpipe

x-container: &container
  image: rbfpipe
  pull_policy: never
  init: true
  # The same path everywhere, because tasks carry paths.
  volumes:
    - type: bind
      source: ${RBFPIPE_DATA:?set RBFPIPE_DATA to the folder that holds job.yaml}
      target: /data

services:
  scheduler:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --port, "8786", --no-dashboard]

  worker:
    <<: *container
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB, --no-dashboard]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  driver:
    <<: *container
    command: [rbfpipe, run, /data/job.yaml]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    depends_on: [worker]
