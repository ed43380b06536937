from django.db import migrations, models


def table(name, /, **fields):
    return migrations.CreateModel(name, [("id", models.AutoField(primary_key=True)), *fields.items()], {"db_table": name})


class Migration(migrations.Migration):
    operations = [
        table("customer", name=models.TextField(), phone=models.TextField(null=True)),
        table("product", price=models.IntegerField(), stock=models.IntegerField(), updated_at=models.DateTimeField(auto_now=True)),
        table("sale", seller=models.TextField(), product=models.ForeignKey("shop.product", models.CASCADE)),
    ]
