from iocsuite.cli import main

main()
