from bayesspec.cli import main

raise SystemExit(main())
