# Servers for development, on loopback and with no real security.
services:
  postgres: # postgres://dewdrop:secret@localhost/bank
    image: postgres:17
    environment:
      POSTGRES_USER: dewdrop
      POSTGRES_PASSWORD: secret
      POSTGRES_DB: bank
    ports: ["127.0.0.1:5432:5432"]

  kurrentdb: # kurrentdb://localhost:2113?tls=false
    image: kurrentplatform/kurrentdb:latest
    environment:
      KURRENTDB_INSECURE: "true"
      KURRENTDB_RUN_PROJECTIONS: None
    ports: ["127.0.0.1:2113:2113"]
