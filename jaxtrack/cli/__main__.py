"""`python -m jaxtrack.cli`."""

from jaxtrack.cli import main

raise SystemExit(main())
