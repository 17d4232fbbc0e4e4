manifestVersion: 1
name: "@peat/mongodb-datastore"
version: "2026.12.25.1"
description: >-
  Shares swamp's run-time data through MongoDB, with atomic commits, fenced
  locks, history and query views.
license: MIT
labels:
  - datastore
  - mongodb
datastores:
  - mongodb/mod.ts
models:
  - admin.ts
reports:
  - admin.ts
additionalFiles:
  - README.md
  - LICENSE
  - docs/admin.md
  - docs/configuration.md
  - docs/errors.md
  - docs/namespaces.md
  - docs/queries.md
  - docs/recipes.md
  - docs/running.md
