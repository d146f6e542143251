from safepulse.cli import main

main()
