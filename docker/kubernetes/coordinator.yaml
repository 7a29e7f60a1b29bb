# Two coordinators: one leads, and the other takes over when it goes.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagrun-coordinator
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: dagrun-coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dagrun-coordinator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dagrun-coordinator}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: tmp, emptyDir: {}}
      containers:
        - name: coordinator
          image: dagrun
          args: [coordinator, -I, workers, --metrics-host, 0.0.0.0, --metrics-port, "9464"]
          envFrom:
            - secretRef: {name: dagrun}
          env:
            - {name: DAGRUN_LOG_FORMAT, value: json}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          ports:
            - {name: metrics, containerPort: 9464}
          readinessProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 5
          livenessProbe: # patient, since a coordinator rides out an outage of Redis by itself
            httpGet: {path: /health, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dagrun-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dagrun-coordinator}
