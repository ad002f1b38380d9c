from dmac.cli import main

main()
