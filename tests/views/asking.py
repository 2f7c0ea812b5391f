"""Send single requests to a REST server."""

import base64
import http.client


def ask(url, method, path, body=None, login=None, source="127.0.0.1", **headers):
    """Send a request, with the path exactly as it is written."""
    connection = http.client.HTTPConnection(
        url.removeprefix("http://"), timeout=60, source_address=(source, 0)
    )
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    response.data = response.read()
    connection.close()
    return response
