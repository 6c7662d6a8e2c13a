"""Train a codec: `python train.py metric=msssim codec=bmshj`. The same as `proxiqa train`."""

import sys

from proxiqa.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
