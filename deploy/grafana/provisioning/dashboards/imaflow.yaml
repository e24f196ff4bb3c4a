apiVersion: 1
providers:
  - name: imaflow
    folder: imaflow
    type: file
    options:
      path: /etc/grafana/imaflow
