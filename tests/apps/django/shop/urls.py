from django.db import connection, transaction
from django.http import HttpResponse
from django.urls import path

from .models import Sale


def sell(request):
    """Writes under autocommit, with RETURNING as newer Django does, and in a transaction."""
    sale = Sale.objects.create(seller="", product_id=1)
    with connection.cursor() as cursor:
        cursor.execute("UPDATE sale SET seller = '?' WHERE id = %s RETURNING id", [sale.id])
        assert cursor.fetchone() == (sale.id,)
    with transaction.atomic():
        changed = Sale.objects.filter(id=sale.id).update(seller=request.user.username)
    return HttpResponse(status=200 if changed == 1 else 500)


urlpatterns = [path("sell", sell)]
