from mcjax.cli import main

raise SystemExit(main())
