"""`python -m spring_dist`."""

from ._cli import main

if __name__ == "__main__":
    main()
