"""A new Django project migrates and uses its ORM, with a transcript of what it saw.

Argument: a postgres:// or mysql:// URL.
"""

import sys
from datetime import datetime, timedelta, timezone
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction
from django.db.models import Count, F, Max, Q, Value
from django.db.models.functions import Concat

from transcript import say, say_rows

URL = urlsplit(sys.argv[1])
ENGINE, OPTIONS = {"postgres": ("postgresql", {}), "mysql": ("mysql", {"charset": "utf8mb4"})}[URL.scheme]
JOINED = datetime(2024, 2, 29, 12, 30, 15, 123_456, timezone.utc)

settings.configure(
    SECRET_KEY="not a secret",
    USE_TZ=True,
    TIME_ZONE="UTC",
    INSTALLED_APPS=[f"django.contrib.{app}" for app in ["admin", "auth", "contenttypes", "sessions"]],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DATABASES={
        "default": {
            "ENGINE": f"django.db.backends.{ENGINE}",
            "HOST": URL.hostname,
            "PORT": URL.port,
            "USER": URL.username,
            "PASSWORD": URL.password,
            "NAME": URL.path[1:],
            "OPTIONS": OPTIONS,
        }
    },
)
django.setup()

# Models can be imported only once Django is set up.
from django.contrib.admin.models import ADDITION, LogEntry
from django.contrib.auth import authenticate
from django.contrib.auth.models import Group, Permission, User
from django.contrib.contenttypes.models import ContentType
from django.contrib.sessions.backends.db import SessionStore


def migrate() -> None:
    call_command("migrate", no_color=True)
    call_command("migrate", no_color=True)
    say("tables", sorted(connection.introspection.table_names()))
    say("permissions", sorted(Permission.objects.values_list("codename", flat=True)))
    with connection.cursor() as cursor:
        columns = connection.introspection.get_table_description(cursor, "auth_user")
        say_rows("column", ((column.name, column.type_code, column.null_ok) for column in columns))
        constraints = connection.introspection.get_constraints(cursor, "auth_user_groups")
    for name, found in sorted(constraints.items()):
        say("constraint", name, found["columns"], found["unique"], found["foreign_key"])


def create() -> None:
    ada = User.objects.create_user("ada", password="engine", first_name="Ada 🐑", date_joined=JOINED)
    say("created", ada.pk, authenticate(username="ada", password="engine") == ada)
    users = [User(username=f"user{n}", is_staff=n % 2 == 0, date_joined=JOINED + timedelta(days=n)) for n in range(6)]
    say("bulk created", [user.pk for user in User.objects.bulk_create(users)])
    for name in ["editors", "readers", "editors"]:
        group, is_new = Group.objects.get_or_create(name=name)
        say("group", group.pk, is_new)
    group.user_set.add(*User.objects.filter(is_staff=True).order_by("id"))
    group.permissions.set(Permission.objects.filter(codename__endswith="_user"))
    ada.groups.set(Group.objects.all())
    kind = ContentType.objects.get_for_model(Group)
    say("logged", LogEntry.objects.log_action(ada.pk, kind.pk, group.pk, group.name, ADDITION).pk)


def read() -> None:
    users = User.objects.order_by("id")
    say("may", sorted(users.get(username="ada").get_all_permissions()))
    say_rows("members", Group.objects.annotate(n=Count("user")).order_by("name").values_list("name", "n"))
    totals = users.aggregate(Count("id"), Max("date_joined"), staff=Count("id", filter=Q(is_staff=True)))
    say_rows("total", sorted(totals.items()))
    say("page", list(users.filter(username__icontains="USER").values_list("username", flat=True)[2:5]))
    say("in no group", [user.username for user in users.filter(groups=None).iterator(chunk_size=2)])
    say("months", [str(month) for month in users.dates("date_joined", "month")])
    for user in users.filter(groups__isnull=False).distinct().prefetch_related("groups"):
        say("groups of", user.username, sorted(group.name for group in user.groups.all()))


def update() -> None:
    editors = User.objects.filter(groups__name="editors")
    say("updated", editors.update(email=Concat(F("username"), Value("@example.org"))))
    with transaction.atomic():
        user = User.objects.select_for_update().get(username="user1")
        user.last_name, user.last_login = "O'Neill", JOINED
        user.save()
    say("made anew", User.objects.update_or_create(username="user3", defaults={"is_active": False})[1])
    session = SessionStore()
    session["basket"] = ["🐑", 2]
    session.create()
    say("session", SessionStore(session.session_key)["basket"])


def roll_back() -> None:
    try:
        with transaction.atomic():
            User.objects.filter(is_staff=True).delete()
            raise InterruptedError
    except InterruptedError:
        say("after a rollback", User.objects.count())
    with transaction.atomic():
        say("kept", Group.objects.create(name="kept").pk)
        try:
            with transaction.atomic():
                Group.objects.create(name="undone")
                Group.objects.create(name="editors")
        except IntegrityError as error:
            say("error", getattr(error.__cause__, "pgcode", error.args[0]))
    say("groups", list(Group.objects.order_by("id").values_list("name", flat=True)))


def delete() -> None:
    say_rows("deleted", sorted(User.objects.get(username="ada").delete()[1].items()))
    say_rows("deleted", sorted(Group.objects.filter(name="readers").delete()[1].items()))
    fields = ["id", "username", "last_name", "email", "is_staff", "is_active", "last_login", "date_joined"]
    say_rows("user", User.objects.order_by("id").values_list(*fields))


for step in [migrate, create, read, update, roll_back, delete]:
    step()
say("done")
