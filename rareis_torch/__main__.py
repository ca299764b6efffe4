"""`python -m rareis_torch` is the `rareis` command."""

from rareis_torch.cli import main

if __name__ == "__main__":
    main()
