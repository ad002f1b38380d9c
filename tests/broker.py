"""A real Mosquitto on loopback, and a client that remembers what it has heard."""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from dmac.systems.build import free_addresses
from harness.cluster import wait_until

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
needs_a_broker = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")


class Broker(contextlib.ExitStack):
    def __init__(self, folder, settings="allow_anonymous true"):
        super().__init__()
        (self.address,), self._config = free_addresses(1), folder / "mosquitto.conf"
        self.port = int(self.address.split(":")[1])
        user = "user root\n" * (os.geteuid() == 0)  # Or it could not read the test's folder.
        self._config.write_text(f"{user}listener {self.port} 127.0.0.1\n{settings}\n")
        self.callback(self.stop)
        self.start()

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=subprocess.DEVNULL)

        def answers():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_until(answers, 10)

    def stop(self):
        self._process.kill()
        self._process.wait()

    def client(self, prepare=lambda client: None):
        """Its `heard` has each topic's latest payload."""
        client, subscribed = Client(CallbackAPIVersion.VERSION2), []
        client.heard = {}
        client.on_message = lambda _client, _data, message: client.heard.update(
            {message.topic: message.payload.decode(errors="replace")}
        )
        client.on_connect = lambda *_: client.subscribe([("dmac/#", 0), ("homeassistant/#", 0)])
        client.on_subscribe = lambda *_: subscribed.append(True)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self.callback(client.loop_stop)
        self.callback(client.disconnect)
        wait_until(lambda: subscribed, 10)
        return client
