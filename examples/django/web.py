"""A Django site with one slow, cached view. Nothing in it knows of larder, and its threads share one pool.

Usage: web.py CACHE-PORT
"""

import sys
import time
import uuid

from django.conf import settings
from django.core.servers.basehttp import ThreadedWSGIServer, WSGIRequestHandler
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    ALLOWED_HOSTS=["reports.example"],
    ROOT_URLCONF=__name__,
    CACHES={
        "default": {
            "BACKEND": "django_redis.cache.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}",
        }
    },
)


@cache_page(60)
def report(request: HttpRequest, name: str) -> HttpResponse:
    """Each computation gives a different page, so that they can be counted."""
    time.sleep(0.5)
    return HttpResponse(str(uuid.uuid4()))


urlpatterns = [path("<name>", report)]


class Server(ThreadedWSGIServer):
    request_queue_size = 128


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), WSGIRequestHandler)
    server.set_app(get_wsgi_application())
    print(f"Django is listening on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
