apiVersion: v1
kind: Namespace
metadata:
  name: wavry
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Relays need the host's network and a folder on it, so they are kept from the master's secrets.
apiVersion: v1
kind: Namespace
metadata:
  name: wavry-relays
  labels:
    pod-security.kubernetes.io/enforce: privileged
