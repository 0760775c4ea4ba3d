"""Built-in problems at any size, generated rank by rank."""

# Their default sizes.
SIZES = {"heat": 1023, "riccati": 200, "allen-cahn": 256, "rank-adaptive": 128, "rotation": 4096, "anisotropic": 4096}
SIZES |= {"schroedinger": 4096, "cavity": 2000}
SIZES |= {"heat-3d": 4096, "allen-cahn-3d": 1024, "henon-heiles": 64}
SIZES |= {"burgers": 4096, "burgers-3d": 512, "brusselator": 4096, "wave": 4096}
SIZES |= {"landau": 256, "two-stream": 256, "shear-layer": 4096}
