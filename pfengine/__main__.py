from pfengine.cli import main

raise SystemExit(main())
