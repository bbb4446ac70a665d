from epijax.cli import main

main()
