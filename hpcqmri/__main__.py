from hpcqmri.cli.main import main

main()
