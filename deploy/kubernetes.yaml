# One server on one GPU, for Kubernetes 1.30 or later. It has not been run: see docs/deployment.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: blockserve
spec:
  replicas: 1
  progressDeadlineSeconds: 2400  # More than the startup probe allows.
  selector:
    matchLabels: {app: blockserve}
  template:
    metadata:
      labels: {app: blockserve}
    spec:
      # The preStop sleep, --shutdown-timeout for the engine, as much again for clients to read
      # their replies, and 20 seconds to exit.
      terminationGracePeriodSeconds: 150
      # A Service named vllm would set VLLM_PORT to a URL, which vLLM rejects.
      enableServiceLinks: false
      containers:
        - name: server
          image: registry.example.com/vllm-blockserve:0.2.0  # Built from deploy/Dockerfile.
          args:
            - GSAI-ML/LLaDA-8B-Instruct
            - --scheduler=blockserve
            - --port=8000
            - --shutdown-timeout=60
          env:
            - name: VLLM_API_KEY
              valueFrom:
                secretKeyRef: {name: blockserve, key: api-key}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: "4", memory: 32Gi}
            limits: {nvidia.com/gpu: "1"}
          startupProbe:  # 30 minutes to download the weights, compile and capture graphs.
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            failureThreshold: 180
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            preStop:  # The Service goes on sending requests for a moment after a pod is deleted.
              sleep: {seconds: 10}
          volumeMounts:
            - {name: shm, mountPath: /dev/shm}
            - {name: cache, mountPath: /root/.cache}
      volumes:
        - name: shm  # vLLM's processes talk through shared memory.
          emptyDir: {medium: Memory, sizeLimit: 2Gi}
        - name: cache  # Weights and compiled code. Use a persistent volume to keep them.
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: blockserve
spec:
  selector: {app: blockserve}
  ports:
    - {name: http, port: 8000, targetPort: http}
