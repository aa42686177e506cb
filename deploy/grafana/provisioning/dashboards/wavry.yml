apiVersion: 1
providers:
  - name: Wavry
    type: file
    options:
      # The folder that holds wavry.json.
      path: /etc/grafana/dashboards
