"""`python -m bohmjax`."""

from bohmjax._cli import main

raise SystemExit(main())
