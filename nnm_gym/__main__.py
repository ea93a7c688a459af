"""`python -m nnm_gym` is the `nnm-gym` command."""

from nnm_gym.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
