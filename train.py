"""Train, score and export a decoder: python train.py subject=3 band=8-40"""

from bcinet.cli.train import main

if __name__ == "__main__":
    main()
