# Scrapes one larder, named as in docker-compose.yml, and evaluates its alerts.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: larder
    static_configs:
      - targets: ["larder:9380"]
