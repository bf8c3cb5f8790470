from macomss_cli.main import main

main()
