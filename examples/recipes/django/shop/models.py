"""A value that is computed from the database, cached, and invalidated when its rows change."""

from django.core.cache import cache
from django.db import models, transaction


class Review(models.Model):
    product: "models.IntegerField[int, int]" = models.IntegerField()
    stars: "models.IntegerField[int, int]" = models.IntegerField()


def compute_rating(product: int) -> float | None:
    average: float | None = Review.objects.filter(product=product).aggregate(rating=models.Avg("stars"))["rating"]
    return average


def rating(product: int) -> float | None:
    return cache.get_or_set(f"rating:{product}", lambda: compute_rating(product), timeout=300)


def add_review(product: int, stars: int) -> None:
    Review.objects.create(product=product, stars=stars)
    # Delete after the commit. Before it, another request could cache the old rating again.
    transaction.on_commit(lambda: cache.delete(f"rating:{product}"), robust=True)
