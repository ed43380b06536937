from django.db import models


class Customer(models.Model):
    """Only the field that every migration leaves."""

    name = models.TextField()

    class Meta:
        db_table = "customer"


class Product(models.Model):
    price = models.IntegerField()
    stock = models.IntegerField()
    updated_at = models.DateTimeField(auto_now=True)

    class Meta:
        db_table = "product"


class Sale(models.Model):
    seller = models.TextField()
    product = models.ForeignKey(Product, models.CASCADE)

    class Meta:
        db_table = "sale"
