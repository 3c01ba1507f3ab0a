# A Dask scheduler and its workers, in plain resources that need no operator. Site settings: the image
# (built from deploy/Dockerfile), the workers' number and size, and the claim distcde-data, which must be
# ReadWriteMany. docs/clusters.md shows how to make the secret distcde-tls.
apiVersion: v1
kind: ConfigMap
metadata:
  name: distcde
data:
  DASK_SCHEDULER_ADDRESS: tls://distcde-scheduler:8786
  DASK_TEMPORARY_DIRECTORY: /tmp
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/tls.key
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distcde
spec:
  podSelector:
    matchLabels: {app: distcde}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: distcde}
---
apiVersion: v1
kind: Service
metadata:
  name: distcde-scheduler
spec:
  type: ClusterIP
  selector: {app: distcde, role: scheduler}
  ports:
    - {name: dask, port: 8786}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: distcde-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: distcde, role: scheduler}
  template:
    metadata:
      labels: {app: distcde, role: scheduler}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: scheduler
          image: distcde:0.2.0
          command: [dask, scheduler]
          args:
            - --host=$(POD_IP)
            - --protocol=tls
            - --port=8786
            - --dashboard-address=127.0.0.1:8787 # reach it with `kubectl port-forward`
          envFrom:
            - configMapRef: {name: distcde}
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          resources:
            limits: {cpu: "1", memory: 4Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: distcde-tls}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: distcde-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: distcde, role: worker}
  template:
    metadata:
      labels: {app: distcde, role: worker}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: worker
          image: distcde:0.2.0
          command: [dask, worker]
          args:
            - $(DASK_SCHEDULER_ADDRESS)
            - --host=$(POD_IP)
            - --nthreads=$(CORES)
            - --memory-limit=$(MEMORY)
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - configMapRef: {name: distcde}
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: CORES, valueFrom: {resourceFieldRef: {resource: limits.cpu}}}
            - {name: MEMORY, valueFrom: {resourceFieldRef: {resource: limits.memory}}}
          resources:
            limits: {cpu: "4", memory: 8Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: tls, secret: {secretName: distcde-tls}}
        - {name: data, persistentVolumeClaim: {claimName: distcde-data}}
        - {name: scratch, emptyDir: {}}
