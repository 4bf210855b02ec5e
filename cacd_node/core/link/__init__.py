"""The links to neighbours: dialling, liveness and reachability."""
