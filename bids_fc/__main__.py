from bids_fc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
