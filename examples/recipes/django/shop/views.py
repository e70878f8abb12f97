"""GET /products/42/rating shows the average rating. POST /products/42/reviews with `stars=5` adds a review."""

from django.db import transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBadRequest, JsonResponse
from django.urls import path
from django.views.decorators.http import require_GET, require_POST

from shop.models import add_review, rating


@require_GET
def show_rating(request: HttpRequest, product: int) -> HttpResponse:
    return JsonResponse({"rating": rating(product)})


@require_POST
@transaction.atomic
def post_review(request: HttpRequest, product: int) -> HttpResponse:
    stars = request.POST.get("stars", "")
    if stars not in {"1", "2", "3", "4", "5"}:
        return HttpResponseBadRequest("stars must be a number from 1 to 5\n")
    add_review(product, int(stars))
    return HttpResponse(status=204)


urlpatterns = [
    path("products/<int:product>/rating", show_rating),
    path("products/<int:product>/reviews", post_review),
]
