"""`python -m rbfpipe`."""

from rbfpipe.cli import main

if __name__ == "__main__":
    main()
