"""A level between Lorentzian leads under a periodic drive, by Floquet's Green's functions.

It shares no code with the package. Matrices run over the harmonics of the drive.
"""

from typing import NamedTuple

import numpy as np

from tests.physics import free

HARMONICS, SAMPLES = np.arange(-24, 25), 256


class Contact(NamedTuple):
    gamma: float
    width: float
    beta: float
    coupling: object = 1.0
    shift: object = 0.0


class DrivenLevel:
    def __init__(self, eps, contacts, period):
        self.rate, self.times = 2 * np.pi / period, np.arange(SAMPLES) * period / SAMPLES
        self.contacts, self.level = contacts, self.matrix(self.sampled(eps))
        self.hops, self.biases = [], []
        for contact in contacts:
            series, orders = (
                np.fft.fft(self.sampled(contact.shift)),
                np.fft.fftfreq(SAMPLES) * SAMPLES,
            )
            phase = np.fft.ifft(np.r_[0, series[1:] / (1j * self.rate * orders[1:])]).real
            self.hops.append(self.matrix(self.sampled(contact.coupling) * np.exp(-1j * phase)))
            self.biases.append(series[0].real / SAMPLES)

    def sampled(self, drive):
        return np.array([drive(t) if callable(drive) else drive for t in self.times])

    def matrix(self, values):
        return np.fft.ifft(values)[np.subtract.outer(HARMONICS, HARMONICS)]

    def parts(self, omega):
        """G^R, -i G^<, and for each lead the same two of its self-energy."""
        energies, leads = np.add.outer(omega, self.rate * HARMONICS), []
        for contact, hop, bias in zip(self.contacts, self.hops, self.biases):
            delta = free.lorentzian_delta(contact.gamma, contact.width, bias)(energies)
            filled = -2 * delta.imag * free.fermi(energies, contact.beta, bias)
            leads.append([hop * x[:, None] @ hop.conj().T for x in (delta, filled)])
        retarded, lesser = np.sum(leads, axis=0)
        green = np.linalg.inv(energies[:, None] * np.eye(len(HARMONICS)) - self.level - retarded)
        return green, green @ lesser @ green.conj().swapaxes(1, 2), leads

    def spectrum(self, omega):
        middle = len(HARMONICS) // 2
        return -self.parts(np.asarray(omega))[0][:, middle, middle].imag / np.pi

    def at(self, times, lead=0):
        """The occupation, the lead's current, and its mean."""
        x, dx = free.levels(np.ones_like, np.linspace(-1, 1, 81), 8)
        omega, weights = 3 * np.tan(np.pi * x / 2), 1.5 * np.pi * (dx / np.cos(np.pi * x / 2)) ** 2
        green, filled, leads = self.parts(omega)
        flow = leads[lead][0] @ filled + leads[lead][1] @ green.conj().swapaxes(1, 2)
        middle, phases = len(HARMONICS) // 2, np.exp(-1j * self.rate * np.outer(times, HARMONICS))
        n, current = (weights @ each[:, :, middle] for each in (filled, flow))
        return (phases @ n).real, 2 * (phases @ current).imag, 2 * current[middle].imag
