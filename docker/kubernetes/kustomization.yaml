apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [deployment.yaml]

# The map's name holds a hash of the file, so a changed config rolls the pods.
configMapGenerator:
  - name: staleway
    files: [staleway.toml]

# Change newName to where you pushed the image.
images:
  - name: staleway
    newName: staleway
    newTag: 0.2.0
