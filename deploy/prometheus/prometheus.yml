# By the two jobs' names, the rules know a daemon that has never answered.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

# Alerts reach nobody until an Alertmanager is named.
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

# Each target is a daemon's `metrics_listen`. List every replica itself, not a load balancer.
scrape_configs:
  - job_name: wavry-master
    static_configs:
      - targets: ["master:9743"]
  - job_name: wavry-relay
    static_configs:
      - targets: ["relay:9744"]
