"""Train, score and export a decoder: python train.py subject=3 band=8-40"""

try:
    from bcinet.cli.train import main
except ModuleNotFoundError as error:
    raise SystemExit(f"Error: {error}. Use scripts/run, or first run: pip install .") from None

if __name__ == "__main__":
    main()
