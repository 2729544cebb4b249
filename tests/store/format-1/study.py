import mcsim


def uniform(rng, n, scale):
    return mcsim.Sample(scale * rng.random(n), {"mu": scale / 2})


def mean(data):
    centre = sum(data.tolist()) / len(data)
    return mcsim.Estimate({"mu": centre}, {"mu": 0.5}, {"mu": 0}, {"mu": 2}, statistics={"rows": len(data)})


def pick(data, rng, limit):
    if (value := data[rng.integers(len(data))]) > limit:
        raise ValueError("too large")
    return {"mu": value}
