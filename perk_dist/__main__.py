from perk_dist.cli.main import main

raise SystemExit(main())
