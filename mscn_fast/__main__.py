from mscn_fast.cli import main

main()
