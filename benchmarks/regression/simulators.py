"""Small simulators with simpler physics, longer steps or coarser meshes as their cheap levels.

The equations are those of textbooks. Ranges, outputs and levels are our own, but for ``springs``.
"""

from collections.abc import Callable

import numpy as np
from numpy import cos, exp, log10, pi, sin, sqrt
from scipy.fft import dstn, idstn
from scipy.special import fresnel, gammainc, spherical_jn, spherical_yn

from benchmarks.regression.formulas import Array, Levels


def runge_kutta(rate: Callable[..., list[Array]], start: list[Array], duration: Array | float, steps: int) -> Array:
    state, step = np.array(start), duration / steps
    for _ in range(steps):
        slopes = [np.array(rate(*state))]
        for share in (0.5, 0.5, 1.0):
            slopes.append(np.array(rate(*(state + share * step * slopes[-1]))))
        state = state + step * np.average(slopes, axis=0, weights=[1, 2, 2, 1])
    return state


def springs(outer: Array, inner: Array, left_mass: Array, right_mass: Array) -> Levels:
    """Mainini et al. (2022): the place of the first of two coupled masses, with steps of 0.6 and 0.01."""

    def rate(left: Array, right: Array, left_speed: Array, right_speed: Array) -> list[Array]:
        pull = inner * (right - left)
        return [left_speed, right_speed, (pull - outer * left) / left_mass, (-pull - outer * right) / right_mass]

    rest = np.zeros_like(outer)
    return [runge_kutta(rate, [rest + 1, rest, rest, rest], 6.0, steps)[0] for steps in (10, 600)]


def pendulum(release: Array, length: Array, damping: Array) -> Levels:
    """The angle after two seconds. The cheap level takes angles to be small, so it runs ahead."""

    def angle(restoring: Callable[[Array], Array]) -> Array:
        def rate(angle: Array, speed: Array) -> list[Array]:
            return [speed, -damping * speed - 9.81 / length * restoring(angle)]

        return runge_kutta(rate, [release, 0 * release], 2.0, 100)[0]

    return [angle(lambda angle: angle), angle(sin)]


def predators(growth: Array, predation: Array, death: Array, conversion: Array) -> Levels:
    """The prey at time 5 under Lotka and Volterra's equations, after 25, 75 and 2,000 of Euler's steps."""

    def prey_after(steps: int) -> Array:
        prey, hunters, step = 2.0, 1.0, 5 / steps
        for _ in range(steps):
            births, deaths = growth - predation * hunters, death - conversion * prey
            prey, hunters = prey * (1 + step * births), hunters * (1 - step * deaths)
        return prey

    return [prey_after(steps) for steps in (25, 75, 2000)]


def projectile(speed: Array, elevation: Array, drag: Array, height: Array) -> Levels:
    """The range, in a vacuum and under quadratic drag."""

    def distance(drag: Array | float) -> Array:
        def rate(x: Array, z: Array, forward: Array, upward: Array) -> list[Array]:
            braking = drag * np.hypot(forward, upward)
            return [forward, upward, -braking * forward, -braking * upward - 9.81]

        start = [0 * height, height, speed * cos(elevation), speed * sin(elevation)]
        flight = (start[3] + sqrt(start[3] ** 2 + 2 * 9.81 * height)) / 9.81
        for _ in range(6):  # Newton's method for the time of landing
            x, z, _, upward = runge_kutta(rate, start, flight, 60)
            flight = flight - z / upward
        return x

    return [distance(0.0), distance(drag)]


def reactor(temperature: Array, residence: Array, activation: Array) -> Levels:
    """The conversion of a first-order reaction in one stirred tank, three in series, and plug flow."""
    damkohler = residence * exp(activation * (1 / 350 - 1 / temperature))
    return [*(1 - (1 + damkohler / tanks) ** -tanks for tanks in (1, 3)), 1 - exp(-damkohler)]


def pipe(discharge: Array, diameter: Array, roughness: Array, viscosity: Array) -> Levels:
    """The head lost in 100 m of pipe, with the friction factors of Blasius, Haaland and Colebrook."""
    speed = 4 * discharge / (pi * diameter**2)
    reynolds, relative = speed * diameter / viscosity, roughness / (3.7 * diameter)
    haaland = colebrook = -1.8 * log10(relative**1.11 + 6.9 / reynolds)
    for _ in range(30):
        colebrook = -2 * log10(relative + 2.51 * colebrook / reynolds)
    frictions = (0.3164 * reynolds**-0.25, haaland**-2, colebrook**-2)
    return [friction * 100 / diameter * speed**2 / (2 * 9.81) for friction in frictions]


def column(length: Array, radius: Array, modulus: Array, strength: Array, bow: Array) -> Levels:
    """The load that a round strut bears: Euler's, and Perry and Robertson's for a bowed strut that yields."""
    area, slenderness = pi * radius**2, 2 * length / radius
    euler = pi**2 * modulus / slenderness**2
    middle = (strength + (1 + bow * slenderness) * euler) / 2
    return [area * euler, area * (middle - sqrt(middle**2 - strength * euler))]


def plate(across: Array, along: Array, width: Array) -> Levels:
    """The temperature at the centre of a square with cold edges and a Gaussian heater, on 4², 8² and 32² cells."""

    def centre(cells: int) -> Array:
        nodes = np.arange(1, cells) / cells
        x, y = (exp(-0.5 * ((nodes - place[:, None]) / width[:, None]) ** 2) for place in (across, along))
        # Sines diagonalise the five-point Laplacian.
        eigenvalues = (2 * cells * sin(pi * nodes / 2)) ** 2
        modes = dstn(x[:, :, None] * y[:, None, :], type=1, axes=(1, 2)) / np.add.outer(eigenvalues, eigenvalues)
        return idstn(modes, type=1, axes=(1, 2))[:, cells // 2 - 1, cells // 2 - 1]

    return [centre(cells) for cells in (4, 8, 32)]


def diffusion(*weights: Array) -> Levels:
    """``u(1/2)`` where ``-(a u')' = 1`` and ``u(0) = u(1) = 0``, ``log a`` being a sine series, on 4 and 128 cells."""

    def middle(cells: int) -> Array:
        x = (np.arange(cells)[:, None] + 0.5) / cells
        resistance = exp(-sum(weight * sin(k * pi * x) / k for k, weight in enumerate(weights, 1)))
        flux = (x * resistance).sum(0) / resistance.sum(0) - x
        return (flux * resistance)[: cells // 2].sum(0) / cells

    return [middle(cells) for cells in (4, 128)]


def droplet(size: Array) -> Levels:
    """A water droplet's extinction of light against its size: van de Hulst's approximation, and Mie's series."""
    index, orders = 1.33, np.arange(1, 40)[:, None]

    def riccati(bessel: Callable[..., Array], x: Array) -> Array:
        return np.array([x * bessel(orders, x), bessel(orders, x) + x * bessel(orders, x, derivative=True)])

    regular, (inside, slope) = riccati(spherical_jn, size), riccati(spherical_jn, index * size)
    outgoing, delay = regular + 1j * riccati(spherical_yn, size), 2 * size * (index - 1)
    amplitudes = sum(
        (ratio * inside * regular[1] - slope * regular[0]) / (ratio * inside * outgoing[1] - slope * outgoing[0])
        for ratio in (index, 1 / index)
    )
    series = 2 / size**2 * ((2 * orders + 1) * amplitudes.real).sum(0)
    return [2 - 4 * sin(delay) / delay + 4 * (1 - cos(delay)) / delay**2, series]


def gas(temperature: Array, density: Array) -> Levels:
    """The pressure of carbon dioxide in bar, at moles per litre: ideal, by van der Waals, and by Peng and Robinson."""
    thermal, volume = 0.083145 * temperature, 1 / density
    attraction, excluded = 3.963 * (1 + 0.7065 * (1 - sqrt(temperature / 304.13))) ** 2, 0.02667
    target = thermal / (volume - excluded) - attraction / (volume**2 + 2 * excluded * volume - excluded**2)
    return [thermal * density, thermal / (volume - 0.04267) - 3.64 * density**2, target]


def slit(place: Array, fresnel_number: Array) -> Levels:
    """The brightness behind a slit, at a place in half-widths: Fraunhofer's far field, and Fresnel's integrals."""
    near, far = (np.array(fresnel(sqrt(2 * fresnel_number) * (place + edge))) for edge in (-1, 1))
    return [4 * fresnel_number * np.sinc(2 * fresnel_number * place) ** 2, ((far - near) ** 2).sum(0) / 2]


def exchanger(conductance: Array, hot_capacity: Array, cold_capacity: Array, difference: Array) -> Levels:
    """The heat passed between two streams: as if they ran side by side, and in cross flow by Mason's series."""
    hot, cold, orders = conductance / hot_capacity, conductance / cold_capacity, np.arange(1, 40)[:, None]
    crossed = (gammainc(orders, hot) * gammainc(orders, cold)).sum(0) / (hot * cold)
    return [conductance * difference * share for share in (-np.expm1(-hot - cold) / (hot + cold), crossed)]


def photocell(light: Array, log_dark: Array, ideality: Array, series: Array, shunt: Array) -> Levels:
    """A solar cell's greatest power: of an ideal diode, and with its series and shunt resistances."""
    junction = np.linspace(0, 1.2, 2400)[:, None]
    ideal = light - 10**log_dark * np.expm1(junction / (0.02585 * ideality))
    current = np.maximum(ideal - junction / shunt, 0)
    return [(junction * ideal).max(0), ((junction - series * current) * current).max(0)]


def rocket(dry: Array, fuel: Array, exhaust: Array, burn: Array, drag: Array, site: Array) -> Levels:
    """The speed at burn-out of a vertical launch: by Tsiolkovsky with gravity, and through air that thins out."""

    def rate(height: Array, speed: Array, mass: Array) -> list[Array]:
        force = exhaust * fuel / burn - drag * exp(-height / 8500) * speed**2
        return [speed, force / mass - 9.81, -fuel / burn]

    vacuum = exhaust * np.log1p(fuel / dry) - 9.81 * burn
    return [vacuum, runge_kutta(rate, [site, 0 * site, dry + fuel], burn, 100)[1]]
