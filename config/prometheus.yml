# Scrapes the proxies of docker-compose.yml, and evaluates their alerts.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: larder
    static_configs:
      - targets: ["larder:9380", "wallet:9380"]
