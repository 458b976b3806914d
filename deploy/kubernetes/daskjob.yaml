# One hsiscale command under the Dask operator, over TLS. docs/clusters.md has the steps before it.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: hsiscale
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &unprivileged {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: job
          image: &image registry.example.com/hsiscale:0.1.0 # EDIT
          args:
            - hsiscale
            - predict # EDIT: the job, down to the output
            - s3://my-bucket/scene.tif
            - --model=s3://my-bucket/model.npz
            - --output=s3://my-bucket/map.tif
            - --resume
            - --scheduler=tls://hsiscale-scheduler:8786
          workingDir: /work
          env: &env
            # Without this one, the operator would put a tcp:// address here.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://hsiscale-scheduler:8786"}
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/cert.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY, value: /tls/key.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/cert.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY, value: /tls/key.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/cert.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /tls/key.pem}
          envFrom: &credentials
            - secretRef: {name: hsiscale-s3, optional: true}
          volumeMounts:
            - &certificates {name: tls, mountPath: /tls, readOnly: true}
            - {name: work, mountPath: /work}
          resources:
            requests: {cpu: "2", memory: 4Gi}
      volumes:
        - &secret {name: tls, secret: {secretName: hsiscale-tls}}
        - name: work
          emptyDir: {} # EDIT: a persistentVolumeClaim, for --resume to outlive this pod
  cluster:
    spec:
      worker:
        replicas: 8 # EDIT
        spec:
          automountServiceAccountToken: false
          securityContext: *unprivileged
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --protocol, tls, --nthreads, "4",
                     --memory-limit, 8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              # Without --memory-limit, Dask takes only its threads' share of the node's cores as
              # its share of the pod's memory. The operator adds DASK_WORKER_NAME.
              env: *env
              envFrom: *credentials
              volumeMounts: [*certificates]
              resources:
                requests: {cpu: "4", memory: 8Gi} # EDIT, with --nthreads and --memory-limit
                limits: {memory: 8Gi}
          volumes: [*secret]
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *unprivileged
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --protocol, tls, --port, "8786",
                     --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env: *env
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              volumeMounts: [*certificates]
              resources:
                requests: {cpu: "1", memory: 2Gi}
          volumes: [*secret]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: hsiscale
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
