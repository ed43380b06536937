"""The steps of the story in apps_test.go."""
import itertools
import os
import time

from django.contrib.auth.models import User
from django.core.management import BaseCommand, call_command
from django.test import Client

from shop.models import Customer, Product


class Command(BaseCommand):
    requires_system_checks = []

    def add_arguments(self, parser):
        parser.add_argument("step")

    def handle(self, step, **options):
        getattr(self, step)()

    def setup(self):
        for target in ["auth"], ["sessions"], ["shop", "0001"]:
            call_command("migrate", *target, verbosity=0)

    def serve(self):
        clients = [Client() for _ in range(3)]
        for client, name in zip(clients, ["ann", "ben", "cyd"]):
            client.force_login(User.objects.create(username=name))
        for sales, client in enumerate(itertools.cycle(clients)):
            if os.path.exists("stop"):
                break
            assert client.post("/sell").status_code == 200
            time.sleep(0.02)
        with open("sales", "w") as f:
            f.write(str(sales))

    def reprice(self):
        for product in Product.objects.all():
            product.price = 0
            product.save()

    def restock(self):
        product = Product.objects.get(id=2)
        product.stock = 99
        product.save()

    def purge(self):
        Customer.objects.filter(id__lte=10).delete()

    def add_tier(self):
        call_command("migrate", "shop", "0002", verbosity=0)

    def drop_phone(self):
        call_command("migrate", "shop", "0003", verbosity=0)
