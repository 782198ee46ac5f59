"""Makes ``python -m xinv`` the same as ``xinv``."""

from xinv._cli import main

if __name__ == "__main__":
    main()
