"""Headless Chromium, driven with real mouse events through its DevTools pipe."""

import base64
import json
import os
import select
import shutil
import subprocess

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE = 120  # seconds for any one answer, on a busy machine
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # which cannot start as root; only the tests' own files are opened
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND",  # offline
    "--disable-gpu",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card
]


class Browser:
    def __init__(self, folder, width=1200, height=760):
        # Chromium reads commands from descriptor 3 and answers on descriptor 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, CHROMIUM, *FLAGS, f"--user-data-dir={folder / 'profile'}"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.folder, self.unread, self.count, self.session, self.events = folder, b"", 0, {}, []
        downloads = {"behavior": "allow", "downloadPath": str(folder), "eventsEnabled": True}
        self.call("Browser.setDownloadBehavior", **downloads)
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Page.enable")
        self.call("Runtime.enable")
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def close(self):
        self.process.terminate()
        self.process.communicate()

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium is silent"
            chunk = os.read(self.process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has ended"
            self.unread += chunk
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self.receive()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def evaluate(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def settle(self):
        """Let the page's timers and its next frame pass, and fail on any error of its scripts."""
        self.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 150))")
        assert not self.seen("Runtime.exceptionThrown")

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        self.settle()

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map(e=>e.textContent)")

    def place(self, selector, number=0, across=0.5, down=0.5):
        """Return the position at the given shares of an element's width and height."""
        box = self.evaluate(
            f"document.querySelectorAll({selector!r})[{number}].getBoundingClientRect().toJSON()"
        )
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def mouse(self, kind, place, button="left"):
        x, y = place
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button=button, clickCount=1)

    def drag(self, start, *path):
        """Press at ``start``, move along ``path`` and let go. Without a path, this is a click."""
        self.mouse("mouseMoved", start, button="none")
        self.settle()
        self.mouse("mousePressed", start)
        for place in path:
            self.mouse("mouseMoved", place)
        self.mouse("mouseReleased", (start, *path)[-1])
        self.settle()

    def download(self, selector):
        """Click an element, and return the file that it downloads."""
        self.events.clear()
        self.drag(self.place(selector))
        while "completed" not in [step["state"] for step in self.seen("Browser.downloadProgress")]:
            self.receive()
        return self.folder / self.seen("Browser.downloadWillBegin")[0]["suggestedFilename"]

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))
