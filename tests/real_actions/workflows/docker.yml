on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      DOCKER_HOST: ${{ vars.engine }}
    outputs:
      driver: ${{ steps.buildx.outputs.driver }}
      image: ${{ steps.build.outputs.imageid }}
    steps:
      - uses: actions/checkout@v4
      - run: mkdir -p ~/.docker/cli-plugins && ln -s '${{ vars.buildx }}' ~/.docker/cli-plugins/docker-buildx
      - uses: docker/login-action@REF
        with:
          registry: ${{ vars.registry }}
          username: ci
          password: ${{ secrets.PASSWORD }}
      - id: buildx
        uses: docker/setup-buildx-action@REF
        with:
          driver: docker
      - run: git rev-parse HEAD >commit
      - id: build
        uses: docker/build-push-action@REF
        with:
          context: .
          push: true
          tags: ${{ vars.registry }}/app:${{ github.sha }}
