from jaxff._cli import main

raise SystemExit(main())
