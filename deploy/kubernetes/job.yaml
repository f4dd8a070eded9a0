# One radcop command on the cluster of cluster.yaml. After a failure, a new pod resumes it.
apiVersion: batch/v1
kind: Job
metadata:
  name: radcop-fit
spec:
  backoffLimit: 6
  podFailurePolicy:
    rules:
      # An eviction does not count as a try.
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
      # Status 2 is a mistake that another try would repeat.
      - action: FailJob
        onExitCodes: {containerName: radcop, operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true}
      initContainers:
        # radcop takes a scheduler that does not answer for a wrong address, which is status 2.
        - name: wait-for-scheduler
          image: radcop_dask:0.1.0
          args:
            - sh
            - -c
            - >-
              until python -c "from urllib.request import urlopen;
              urlopen('http://radcop-scheduler:8787/health', timeout=10)" 2>/dev/null;
              do echo waiting for the scheduler; sleep 5; done
      containers:
        - name: radcop
          image: radcop_dask:0.1.0
          args:
            - radcop
            - fit
            - s3://my-bucket/radar.zarr
            - --gauges=s3://my-bucket/gauges.nc
            - --output=s3://my-bucket/model.zarr
            - --scheduler=tcp://radcop-scheduler:8786
          envFrom:
            - secretRef: {name: radcop-s3}
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {memory: 8Gi}
