from msms_jax.cli import main

main()
