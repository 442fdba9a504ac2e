from qsr_lab.app.cli import main

raise SystemExit(main())
