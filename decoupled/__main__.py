from decoupled.cli.main import main

main()
