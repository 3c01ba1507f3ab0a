# One analysis on the cluster of cluster.yaml. If its pod is evicted, the next resumes from the checkpoint.
apiVersion: batch/v1
kind: Job
metadata:
  name: distcde-density
spec:
  backoffLimit: 4
  podFailurePolicy:
    rules:
      # Bad input does not get better by trying again.
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
  template:
    metadata:
      labels: {app: distcde, role: client}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: client
          image: distcde:0.2.0
          command: [distcde, density]
          args:
            - /data/table.parquet
            - --response=y
            - --given=w
            - --output=/data/fit.nc
            - --checkpoint=/data/checkpoint
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --connect-timeout=600
          envFrom:
            - configMapRef: {name: distcde}
          resources:
            limits: {cpu: "1", memory: 4Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tls, secret: {secretName: distcde-tls}}
        - {name: data, persistentVolumeClaim: {claimName: distcde-data}}
