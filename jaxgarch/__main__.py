from jaxgarch.cli.main import main

main()
