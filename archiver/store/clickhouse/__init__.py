"""The store for sites that outgrow a machine. See docs/clickhouse.md."""
