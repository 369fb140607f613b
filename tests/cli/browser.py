"""Opens a sign-in page on loopback. With `stay`, it prints what a user would paste instead of following a redirect."""

import re
import ssl
import sys
import urllib.error
import urllib.request

url, authority, mode = sys.argv[1:]


class Redirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments):
        return super().redirect_request(*arguments) if mode == "follow" else None


secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=authority))
try:
    page = urllib.request.build_opener(secure, Redirects, urllib.request.ProxyHandler({})).open(url).read().decode()
    print(*re.findall(r"code-[0-9a-f]{32}", page)[:1])
except urllib.error.HTTPError as answer:
    if answer.code != 302:
        raise
    print(answer.headers["location"])
